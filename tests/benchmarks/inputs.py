"""Makes the inputs: ten seconds of a noisy synthetic picture, encoded once and repeated."""

import subprocess
from pathlib import Path

RATE = 30
CLIP_SECONDS = 10
ENCODERS = {
    "h264": ["-c:v", "libx264", "-preset", "veryfast", "-sc_threshold", "0", "-f", "h264"],
    "hevc": [
        *("-c:v", "libx265", "-preset", "ultrafast", "-f", "hevc"),
        *("-x265-params", "open-gop=0:scenecut=0:log-level=error"),
    ],
    "obu": ["-c:v", "libsvtav1", "-preset", "12", "-f", "obu"],
}


def ffmpeg(*arguments):
    command = ["ffmpeg", "-v", "error", "-y", *map(str, arguments)]
    subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE)


class Inputs:
    """Files in a folder, each made when it is first asked for."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def _made(self, name, make):
        path = self.folder / name
        if not path.exists():
            unfinished = path.with_name(f"new-{name}")
            make(unfinished)
            unfinished.rename(path)
        return path

    def clip(self, codec="h264", height=1080, kbits=8000, frames=("-bf", 3)):
        picture = f"testsrc2=s={height * 16 // 9}x{height}:r={RATE},noise=alls=12:allf=t"
        source = ("-f", "lavfi", "-i", picture, "-t", CLIP_SECONDS, "-pix_fmt", "yuv420p")
        coding = ("-g", 2 * RATE, *frames, "-b:v", f"{kbits}k", *ENCODERS[codec])
        name = f"{height}p-{kbits}k-b{frames[1]}.{codec}"
        return self._made(name, lambda path: ffmpeg(*source, *coding, path))

    def repeated(self, clip, seconds):
        def make(path):
            data = clip.read_bytes()
            with path.open("wb") as file:
                file.writelines([data] * (seconds // CLIP_SECONDS))

        return self._made(f"{seconds}s-{clip.name}", make)

    def container(self, extension, seconds):
        """FFmpeg cannot time raw B-frames, so this is encoded into a container from the start."""
        picture = f"testsrc2=s=1920x1080:r={RATE},noise=alls=12:allf=t"
        coding = ("-g", 2 * RATE, "-bf", 3, "-b:v", "8000k", *ENCODERS["h264"][:-2])
        source = ("-f", "lavfi", "-i", picture, "-t", CLIP_SECONDS, "-pix_fmt", "yuv420p")
        clip = self._made("1080p.mp4", lambda path: ffmpeg(*source, *coding, path))
        video = ("-stream_loop", seconds // CLIP_SECONDS - 1, "-i", clip)
        tone = ("-f", "lavfi", "-i", f"sine=r=48000:d={seconds}", "-ac", 2, "-b:a", "128k")
        audio = self._made(f"{seconds}s.aac", lambda path: ffmpeg(*tone, path))
        name = f"{seconds}s-1080p.{extension}"
        return clip, self._made(name, lambda path: ffmpeg(*video, "-i", audio, "-c", "copy", path))
