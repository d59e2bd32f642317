"""Tensors and a JSON record in one safetensors file: versioned, checksummed and atomic."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .atomic import atomic_write

FORMAT_VERSION = 2

FilePath = str | os.PathLike[str]


class Archive(NamedTuple):
    record: Any
    tensors: dict[str, Tensor]
    version: int


def checksum(record: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(record.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def write(path: FilePath, kind: str, record: Any, tensors: dict[str, Tensor]) -> None:
    import safetensors.torch

    tensors = {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}
    text = json.dumps(record)
    metadata = {
        "format": f"torchmonte {kind}",
        "format_version": str(FORMAT_VERSION),
        "record": text,
        "sha256": checksum(text, tensors),
    }
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def read(path: FilePath, kind: str) -> Archive:
    import safetensors

    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no {kind} file at {path}; check the path")
    damaged = f"{path} is damaged, or is no torchmonte {kind}"
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{damaged} ({error}); copy or save it again") from error
    version, text = metadata.get("format_version", ""), metadata.get("record", "")
    if metadata.get("format") != f"torchmonte {kind}" or not version.isdecimal():
        raise ValueError(
            f"{path} is no torchmonte {kind}; give a file that torchmonte wrote as one"
        )
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads; upgrade torchmonte"
        )
    if metadata.get("sha256") != checksum(text, tensors):
        raise ValueError(f"{path} is damaged (its checksum does not match); copy or save it again")
    return Archive(json.loads(text), tensors, int(version))
