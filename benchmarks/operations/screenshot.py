"""Photographs the live page during the demo: python -m benchmarks.operations.screenshot FILE"""

import io
import re
import subprocess
import sys
import time

from PIL import Image

from support.browser import open_browser
from support.service import Client

AFTER_S = 15


def main(target: str) -> None:
    command = [sys.executable, "-m", "sigstream", "demo", "--seconds", "120"]
    with (
        open_browser(1280, 1000) as browser,
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as demo,
    ):
        try:
            page, broker = (_said(demo, scheme) for scheme in ("http", "mqtt"))
            browser.get(page)
            time.sleep(AFTER_S - 3)
            with Client(int(broker.rpartition(":")[2]), "nothing") as device:
                device.send("intercoms/gate/audio", {"rate": 16000, "far": [0, 0]})
            time.sleep(3)
            picture = browser.find_element("tag name", "body").screenshot_as_png
        finally:
            demo.terminate()
    full = Image.open(io.BytesIO(picture)).convert("RGB")
    full.quantize(dither=Image.Dither.NONE, kmeans=3).save(target, optimize=True)


def _said(demo: subprocess.Popen[str], scheme: str) -> str:
    """The next address with this scheme that the demo prints."""
    return next(found[0] for line in demo.stderr if (found := re.search(rf"{scheme}://\S+", line)))


if __name__ == "__main__":
    main(sys.argv[1])
