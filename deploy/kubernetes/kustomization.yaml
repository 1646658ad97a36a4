# `kubectl apply -k deploy/kubernetes`, once the token's Secret exists. See docs/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - workers.yaml
  - services.yaml
images:
  - name: stream-detector
    newName: registry.example.com/stream-detector
    newTag: 1.0.0
# The map's name follows its content, so a change of settings restarts the workers one by one.
configMapGenerator:
  - name: stream-detector
    files: [worker.toml]
