# The web UI and the API. Any worker answers for the whole cluster.
apiVersion: v1
kind: Service
metadata:
  name: stream-detector
spec:
  selector:
    app.kubernetes.io/name: stream-detector
  ports:
    - name: http
      port: 6066
      targetPort: http
---
# Gives each worker the name by which the others reach it, even while it recovers a shard.
apiVersion: v1
kind: Service
metadata:
  name: stream-detector-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: stream-detector
  ports:
    - name: http
      port: 6066
      targetPort: http
