"""All that depends on JAX's insides or on its version. No other module may import those insides."""
