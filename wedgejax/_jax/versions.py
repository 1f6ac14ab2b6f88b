"""Which workarounds this version of JAX needs. Remove each when no supported version needs it."""

import jax

# jax 0.10 and 0.11 run a CPU's loops a third faster, and small gradients four times as fast, with `marks`.
NEEDS_CALL_MARK = jax.__version_info__ < (0, 12)

# When jax 0.10 and 0.11 differentiate a loop in reverse, they drop the custom rules in its body. See `rules`.
DROPS_RULES_IN_LOOPS = jax.__version_info__ < (0, 12)

# jax 0.10 still has XLA's older code generators for a CPU, which compile twice as fast. See `hurried`.
HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)
