"""PyTorch tensors in the heap. Only this module imports torch.

They are ordinary tensors, recognised by their address, so their slices are shared too. Importing
this module registers reducers that pickle them as references, and hand any other tensor to PyTorch.
"""

from __future__ import annotations

import copyreg
import functools
import math
from collections.abc import Callable, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch.multiprocessing import reductions

from . import _core, _pickling

Tensor = Any
_CLASSES = torch.Tensor, torch.nn.Parameter


def _obstacle(tensor: Tensor) -> str | None:
    """What keeps a tensor from being described by an address, a shape and strides."""
    if type(tensor) not in _CLASSES:
        return f"is a {type(tensor).__name__}"
    if tensor.device.type != "cpu":
        return f"is on device {tensor.device}"
    if tensor.layout != torch.strided or tensor.is_quantized or tensor.is_nested:
        return "is sparse, quantized or nested"
    if any(tensor.names):
        return "has named dimensions"
    if tensor.requires_grad and not tensor.is_leaf:
        return "is part of an autograd graph"
    return None


def buffer_of(tensor: Tensor) -> _core.Buffer | None:
    """The Buffer that holds a tensor's data, if one does."""
    try:
        return _core.buffer_at(tensor.data_ptr())
    except RuntimeError:  # it has no storage
        return None


def is_shared(tensor: Tensor) -> bool:
    return buffer_of(tensor) is not None


def _referable_buffer(tensor: Tensor) -> _core.Buffer | None:
    buffer = buffer_of(tensor)
    if buffer is None or _obstacle(tensor) or tensor.is_conj() or tensor.is_neg():
        return None
    return buffer if tensor.numel() > 0 else None


def _dress(data: Tensor, kind: type, requires_grad: bool, attributes: dict[str, Any]) -> Tensor:
    tensor = (data.requires_grad_(requires_grad) if kind is torch.Tensor
              else kind(data, requires_grad))
    vars(tensor).update(attributes)
    return tensor


def _dressing(tensor: Tensor) -> tuple[type, bool, dict[str, Any]]:
    return type(tensor), tensor.requires_grad, dict(vars(tensor))


def _view(buffer: _core.Buffer, offset: int, dtype: Any, shape: tuple[int, ...],
          strides: tuple[int, ...], *dressing: Any) -> Tensor:
    count = 1 + sum((length - 1) * stride for length, stride in zip(shape, strides))
    flat = torch.frombuffer(buffer, dtype=dtype, count=count, offset=offset)
    return _dress(flat.as_strided(shape, strides).detach(), *dressing)


def _private(*arguments: Any) -> Tensor:
    view = _view(*arguments)
    return _dress(view.detach().clone(), *_dressing(view))


def _describe(buffer: _core.Buffer, tensor: Tensor) -> tuple[Any, ...]:
    return (tensor.data_ptr() - buffer._address, tensor.dtype, tuple(tensor.shape),
            tensor.stride(), *_dressing(tensor))


def _uninitialized(attachment: _core.Attachment, shape: Sequence[int], like: Tensor) -> Tensor:
    buffer = attachment.new_uninitialized(math.prod(shape) * like.element_size())
    return torch.frombuffer(buffer, dtype=like.dtype).view(tuple(shape)).detach()


def _copy_in(attachment: _core.Attachment, tensor: Tensor) -> Tensor:
    """A copy whose dimensions lie in the same order, as for a channels-last image."""
    order = list(range(tensor.dim()))
    if not tensor.is_contiguous() and 0 not in tensor.stride():
        order.sort(key=tensor.stride, reverse=True)
    copy = _uninitialized(attachment, [tensor.shape[axis] for axis in order], tensor)
    copy = copy.permute([order.index(axis) for axis in range(len(order))]).detach()
    return _dress(copy.copy_(tensor.detach()), *_dressing(tensor))


def share(attachment: _core.Attachment, tensor: Tensor) -> Tensor:
    obstacle = _obstacle(tensor) or ("has hooks" if tensor._backward_hooks else None)
    if obstacle:
        raise TypeError(f"this tensor cannot be shared whole, because it {obstacle}")
    buffer = _referable_buffer(tensor)
    if tensor.numel() == 0 or buffer is not None and buffer._attachment.id == attachment.id:
        return tensor
    copy = _copy_in(attachment, tensor)
    if tensor.grad is not None:
        copy.grad = share(attachment, tensor.grad)
    return copy


def identity(tensor: Tensor) -> object:
    """Equal for tensors that are the same view of the same memory, as tied weights are."""
    if _obstacle(tensor) or tensor.requires_grad or vars(tensor):
        return id(tensor)
    return (type(tensor), tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride(),
            tensor.is_conj(), tensor.is_neg())


def reduce_into(attachment: _core.Attachment, tensor: Tensor) -> Any:
    """Pickle a tensor for a root or a channel. One that is private arrives as a private copy."""
    if _obstacle(tensor) or tensor.numel() == 0:
        return NotImplemented
    buffer = _referable_buffer(tensor)
    rebuild = _private if buffer is None else _view
    if buffer is None or buffer._attachment.id != attachment.id:
        tensor = _copy_in(attachment, tensor)
        buffer = buffer_of(tensor)
    assert buffer is not None
    return rebuild, (buffer, *_describe(buffer, tensor))


def collate(attachment: _core.Attachment, samples: Any) -> Any:
    """PyTorch's default collation, with every tensor of the batch made in the heap."""
    from torch.utils.data._utils import collate as default

    def stack(tensors: Sequence[Tensor], *, collate_fn_map: object) -> Tensor:
        first = tensors[0]
        if (_obstacle(first) or first.numel() == 0
                or any(each.dtype != first.dtype or each.requires_grad for each in tensors)):
            return default.collate_tensor_fn(tensors, collate_fn_map=collate_fn_map)
        out = _uninitialized(attachment, (len(tensors), *first.shape), first)
        return torch.stack(tensors, out=out)

    def then_share(function: Callable[..., Any]) -> Callable[..., Any]:
        def collate_and_share(batch: Any, *, collate_fn_map: object) -> Any:
            result = function(batch, collate_fn_map=collate_fn_map)
            fits = isinstance(result, torch.Tensor) and not _obstacle(result)
            return share(attachment, result) if fits else result
        return collate_and_share

    functions = {kind: then_share(each) for kind, each in default.default_collate_fn_map.items()}
    return default.collate(samples, collate_fn_map=functions | {torch.Tensor: stack})


def _reduce_plainly(tensor: Tensor) -> Any:
    return tensor.__reduce_ex__(2)  # PyTorch reduces alike for every protocol


def _reduce(otherwise: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    buffer = _referable_buffer(tensor)
    if buffer is None:
        return otherwise(tensor)
    return _pickling.reduce_view(_view, (buffer,), _describe(buffer, tensor),
                                 lambda: _reduce_plainly(tensor))


def _reduce_storage(storage: Any) -> Any:
    """PyTorch sends a storage by moving it to a file. One in a heap must stay, so a copy goes."""
    return reductions.reduce_storage(storage if buffer_of(storage) is None else storage.clone())


for _kind in _CLASSES:
    copyreg.pickle(_kind, functools.partial(_reduce, _reduce_plainly))
    ForkingPickler.register(_kind, functools.partial(_reduce, reductions.reduce_tensor))
ForkingPickler.register(torch.UntypedStorage, _reduce_storage)
