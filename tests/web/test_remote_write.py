import time

import cramjam

from tests.support.protobuf import field


def test_version_2_reaches_the_engine_with_its_type(api, name):
    def request(seconds_ago, value):
        sample = field(1, value) + field(2, (int(time.time()) - seconds_ago) * 1000)
        series = field(1, b"\1\2") + field(2, sample) + field(5, field(1, 2))  # 2 is a gauge
        symbols = b"".join(field(4, text.encode()) for text in ("", "__name__", f"{name}_count"))
        return bytes(cramjam.snappy.compress_raw(symbols + field(5, series)))

    def write(body, message):
        headers = {"Content-Type": f"application/x-protobuf;proto={message}"}
        return api.call("POST", "write", body, headers)

    answer = write(request(60, 212.0), "io.prometheus.write.v2.Request")
    assert (answer.status, answer.headers["X-Prometheus-Remote-Write-Samples-Written"]) == (
        204,
        "1",
    )
    api.wait_for_values(1, metric=f"{name}_count")  # a counter's first reading would give none
    assert write(request(0, 205.0), "io.prometheus.write.v3.Request").status == 415
