"""What made a result, in words. It holds no path or date, so that equal runs give equal files."""

from torch import Tensor, nn, tensor

from torchmonte.data.choices import Choices
from torchmonte.data.methods import NAMES, Method, resolve
from torchmonte.layer.saving import outline
from torchmonte.storage.archive import checksum


def describe(method: Method, layer: nn.Module, choices: Choices, volume: bool) -> str:
    is_named = isinstance(method, str) and method.lower() in NAMES
    layer = resolve(method) if is_named else layer  # whose weights are on the CPU
    state = {key: value for key, value in layer.state_dict().items() if isinstance(value, Tensor)}
    name = str(method).lower() if is_named else type(layer).__name__
    words = [f"the method {name}, weights {checksum(outline(layer), state)[:12]}"]
    words.append("sigma estimated" if choices.sigma is None else f"sigma {float(choices.sigma)}")
    options = {**vars(choices), "sigma": None, "noise": choices.model, "volume": volume or None}
    del options["header"]
    if choices.mask is not None:
        options["mask"] = checksum("", {"mask": tensor(choices.mask, device="cpu")})[:12]
    if choices.spacing is not None:
        options["spacing"] = tuple(map(float, choices.spacing))
    changed = (f"{k} {value}" for k, value in options.items() if value != getattr(Choices, k, None))
    return ", ".join([*words, *changed])
