"""The envelope and the spectrogram of a WAV file."""

import struct
import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurodecon.errors import InputError
from neurodecon.io.formats.text import require_file
from neurodecon.parallel import blocks

_WINDOW_SECONDS, _HOP_SECONDS = 0.02, 0.004
_LOWEST_HZ, _HIGHEST_HZ = 50.0, 8000.0
_FRAMES_AT_ONCE = 2048
_OTHER_SOUNDS = (".mp3", ".flac", ".ogg", ".opus", ".m4a", ".aac", ".aif", ".aiff", ".wma")


def is_wav(path: Path | str) -> bool:
    return str(path).lower().endswith(".wav")


def is_sound(path: Path | str) -> bool:
    return str(path).lower().endswith((".wav", *_OTHER_SOUNDS))


def require_wav(path: Path) -> None:
    if not is_wav(path):
        raise InputError(f"{path} is not a WAV file, the only format of sound read. Convert it.")
    require_file(path)


def _band_corners(n_bands: int) -> np.ndarray:
    """Evenly spaced on the mel scale; band k rises from corner k and falls to corner k + 2."""
    return np.geomspace(700 + _LOWEST_HZ, 700 + _HIGHEST_HZ, n_bands + 2) - 700


def band_names(n_bands: int) -> list[str]:
    return [f"band{centre:.0f}Hz" for centre in _band_corners(n_bands)[1:-1]]


def _read_wav(path: Path) -> tuple[int, np.ndarray]:
    from scipy.io import wavfile

    require_wav(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wavfile.WavFileWarning)  # about tags
            warnings.filterwarnings("error", "Reached EOF")
            rate, sound = wavfile.read(path)
    except (ValueError, EOFError, struct.error, UnboundLocalError, UserWarning) as error:
        if "Unknown wave file format" in str(error):
            raise InputError(
                f"{path} is a compressed WAV file. Save it as PCM or float."
            ) from error
        raise InputError(f"{path} is not a whole PCM or float WAV file ({error}).") from error
    if not (sound.size and rate >= 1000 and np.isfinite(sound).all()):
        raise InputError(f"{path} holds no sound: {len(sound)} samples at {rate} Hz, or NaN.")
    return rate, sound.reshape(len(sound), -1)


def sound_duration(path: Path) -> float:
    rate, sound = _read_wav(path)
    return len(sound) / rate


def sound_features(path: Path, n_bands: int) -> tuple[np.ndarray, float]:
    """(frames, 1 + n_bands) and the frames' rate: the RMS of the sound, then that of each band.

    Full scale is 1, channels add their power, and frame 0 is centred on the first sample.
    """
    rate, sound = _read_wav(path)
    hop, half = round(_HOP_SECONDS * rate), round(_WINDOW_SECONDS * rate / 2)
    taper = np.hanning(2 * half + 1)
    taper /= np.linalg.norm(taper)
    length = 1 << (2 * half).bit_length()
    corners, frequencies = _band_corners(n_bands), np.fft.rfftfreq(length, 1 / rate)
    bands = np.array(
        [np.interp(frequencies, corners[k : k + 3], [0, 2 / length, 0]) for k in range(n_bands)]
    ).T
    silence, full_scale = 0, 1.0
    if sound.dtype.kind != "f":
        full_scale = 2.0 ** (8 * sound.itemsize - 1)
        silence = 128 if sound.dtype.kind == "u" else 0
    padded = np.pad(sound, ((half, half), (0, 0)), constant_values=silence)
    frames = sliding_window_view(padded, taper.size, axis=0)[::hop]
    power = np.empty((len(frames), 1 + n_bands))
    for part in blocks(len(frames), _FRAMES_AT_ONCE):
        tapered = (frames[part] - float(silence)) * (taper / full_scale)
        power[part, 0] = (tapered**2).sum(axis=2).mean(axis=1)
        if n_bands:
            power[part, 1:] = (np.abs(np.fft.rfft(tapered, length)) ** 2).mean(axis=1) @ bands
    return np.sqrt(power), rate / hop
