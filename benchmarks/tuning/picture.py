"""Draws docs/detection.svg from real verdicts: python -m benchmarks.tuning.picture"""

from pathlib import Path

import numpy as np

from stream_detector import Detector

DAYS, SHOWN, PER_DAY = 21, 3, 144
WIDTH, HEIGHT, TOP = 900, 260, 340


def main():
    day = np.arange(DAYS * PER_DAY) / PER_DAY
    values = 100 - 40 * np.cos(2 * np.pi * day) + np.random.default_rng(0).normal(0, 3, len(day))
    row = np.arange(len(day))
    values += 150 * ((row % PER_DAY // 4 == 3) & (day > 5) & (day < DAYS - 1))
    values[(DAYS - 3) * PER_DAY + 80] += 90
    values[(DAYS - 2) * PER_DAY + 60 :][:20] -= 60
    verdicts = Detector().judge_arrays(1_767_571_200 + 600 * row, values)
    shown = {name: column[-SHOWN * PER_DAY :] for name, column in verdicts.items()}
    x = np.linspace(0, WIDTH, SHOWN * PER_DAY)
    y = {name: HEIGHT * (1 - shown[name] / TOP) for name in ("value", "lower", "upper")}

    def points(xs, ys):
        return " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(xs, ys, strict=True))

    band = f"{points(x, y['upper'])} {points(x[::-1], y['lower'][::-1])}"
    labels = [(40, 70, "a learned job"), (175, 85, "a spike"), (405, 235, "a drop that lasts")]
    labels += [(640, 95, "the job has not run"), (775, 125, "the band")]
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
        'font-family="sans-serif" font-size="14">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<polygon points="{band}" fill="#cfe0f5"/>',
        f'<polyline points="{points(x, y["value"])}" fill="none" stroke="#223"/>',
        *(
            f'<circle cx="{x[n]:.0f}" cy="{y["value"][n]:.0f}" r="3" fill="#d22"/>'
            for n in np.flatnonzero(shown["anomaly"])
        ),
        *(f'<text x="{a}" y="{b}">{text}</text>' for a, b, text in labels),
        "</svg>\n",
    ]
    Path("docs/detection.svg").write_text("\n".join(parts))
    for n in np.flatnonzero(shown["anomaly"]):
        print(shown["timestamp"][n], shown["reason"][n])


if __name__ == "__main__":
    main()
