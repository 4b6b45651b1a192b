"""Where frames go: an MP4, a GIF or a window. Each reads them one at a time."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from lit_drl.errors import ConfigError
from lit_drl.extras import import_extra

Frames = Iterator[np.ndarray]
MIN_GIF_DELAY = 20  # milliseconds; browsers slow anything shorter down


def write_mp4(frames: Frames, path: Path, fps: float) -> None:
    ffmpeg = import_extra("imageio_ffmpeg", "Writing an MP4", "video")
    writer = None
    try:
        for frame in frames:
            # The codec needs even sides.
            even = np.pad(frame, [(0, side % 2) for side in frame.shape[:2]] + [(0, 0)], "edge")
            if writer is None:
                writer = ffmpeg.write_frames(path, even.shape[1::-1], fps=fps, macro_block_size=2)
                writer.send(None)
            writer.send(even)
    finally:
        if writer is not None:
            writer.close()


def write_gif(frames: Frames, path: Path, fps: float) -> None:
    images = (Image.fromarray(frame).quantize(64, Image.Quantize.FASTOCTREE) for frame in frames)
    delay = max(MIN_GIF_DELAY, round(1000 / fps))
    next(images).save(path, save_all=True, append_images=images, duration=delay, loop=0)


def show_window(frames: Frames, title: str, fps: float) -> None:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    pygame = import_extra("pygame", "Opening a window", "video")
    try:
        pygame.display.init()
        is_hidden = pygame.display.get_driver() in ("offscreen", "dummy")
    except pygame.error:
        is_hidden = True
    if is_hidden and "SDL_VIDEODRIVER" not in os.environ:
        raise ConfigError("There is no display to open a window on. Give --video out.mp4.")
    pygame.display.set_caption(title)
    clock, screen = pygame.time.Clock(), None
    try:
        for frame in frames:
            screen = screen or pygame.display.set_mode(frame.shape[1::-1])
            pygame.surfarray.blit_array(screen, frame.swapaxes(0, 1))
            pygame.display.flip()
            if any(event.type == pygame.QUIT for event in pygame.event.get()):
                return
            clock.tick(fps)
    finally:
        pygame.display.quit()
