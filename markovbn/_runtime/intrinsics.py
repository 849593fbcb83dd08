"""The compiled forms of `jit.popcount` and `jit.atomic_or`, each one instruction of LLVM.

numba has no function for either. They are apart from `jit` since importing this module loads numba.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic as _intrinsic
from numba.extending import overload

from markovbn._runtime import jit

# The decorator drops the first argument, which its annotations do not show.
intrinsic: Any = _intrinsic


@intrinsic
def _ctpop(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), generate


@intrinsic
def _atomic_or(typing_context: Any, words: Any, index: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        builder.atomic_rmw("or", builder.gep(data, [args[1]]), args[2], "monotonic")
        return context.get_dummy_value()

    return types.void(words, types.int64, types.uint64), generate


# numba compares the annotations of an overload with those of its implementation, so they match.
@overload(jit.popcount)
def _compiled_popcount(word: Any) -> Any:
    def implementation(word: Any) -> Any:
        return _ctpop(word)

    return implementation


@overload(jit.atomic_or)
def _compiled_atomic_or(words: Any, index: Any, bits: Any) -> Any:
    def implementation(words: Any, index: Any, bits: Any) -> Any:
        _atomic_or(words, index, bits)

    return implementation
