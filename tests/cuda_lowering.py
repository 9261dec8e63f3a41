"""With `--lower-for-cuda`, each kernel that a test runs must also lower for a GPU."""

import jax


def lower_every_kernel(patch):
    from jaxrel._cache._jit import _Kernel

    seen, jit_with = set(), _Kernel._jit_with

    def jit_and_lower(kernel, options):
        jitted = jit_with(kernel, options)

        def run(call, *arrays):
            found = jitted(call, *arrays)
            # One size of each kind of call is enough.
            if (kind := (kernel, call.skeleton.structure)) not in seen:
                seen.add(kind)
                traced = jax.jit(lambda *each: kernel._rebuild_and_call(call, each)[0])
                module = traced.trace(*arrays).lower(lowering_platforms=("cuda",)).as_text()
                assert "xla_cpu" not in module, f"{kernel.__name__} has code for a CPU only."
                assert "callback" not in module, f"{kernel.__name__} has a host callback."
            return found

        return run

    patch.setattr(_Kernel, "_jit_with", jit_and_lower)
