"""How the particles are laid out, and the operations on bits that the loops share."""

from typing import Any

import numpy as np

from formulations.jit import inlined

WORDS = 2
PARTICLES = 64 * WORDS  # per load; their modes at one step are the bits of WORDS integers
MEMORY = 40  # steps of modes that are kept. In the tuning runs, twice as many gained nothing.
ALL_BITS = ~np.uint64(0)
_LOW_BITS = np.uint64(0x0101010101010101)
_GATHER = np.uint64(0x0102040810204080)


@inlined()
def count(bits: Any) -> Any:
    """The number of bits set. LLVM recognises this pattern, and emits one instruction."""
    bits = bits - ((bits >> np.uint64(1)) & np.uint64(0x5555555555555555))
    bits = (bits & np.uint64(0x3333333333333333)) + ((bits >> np.uint64(2)) & np.uint64(0x3333333333333333))
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((bits * _LOW_BITS) >> np.uint64(56))


@inlined()
def pack_bits(flags: Any, words: Any) -> None:
    """Put a byte for each particle, which is 0 or 1, into one bit of `words`."""
    eights = flags.view(np.uint64)
    for word in range(WORDS):
        packed = np.uint64(0)
        for k in range(8):  # the product gathers eight bytes' low bits in its top byte
            packed |= ((eights[8 * word + k] * _GATHER) >> np.uint64(56)) << np.uint64(8 * k)
        words[word] = packed


@inlined()
def hashed(key: Any, step: int) -> Any:
    """SplitMix64's hash, so that a load's draws depend on no other load, and on no worker."""
    bits = key + np.uint64(step) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
