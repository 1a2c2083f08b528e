"""Compiling a kernel for an NVIDIA H100 on a machine without one, and reading the result.

XLA's CUDA compiler needs no GPU. It gives the real kernels and the memory that a call needs, but no
time. It needs `jax-cuda13-plugin` and `jax-cuda13-pjrt` of JAX's own version, and `ptxas`.
"""

import re
from collections import Counter

import jax
from jax.experimental import topologies

MEMORY_BYTES = 80 * 10**9
USABLE_BYTES = MEMORY_BYTES * 3 // 4  # what JAX takes of it unless told otherwise
DESCRIPTION = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": MEMORY_BYTES,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 }",
}
COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
INSTRUCTION = re.compile(r"[\])}] (while|conditional|call|fusion|copy|custom-call|sort)\((.*)")


def compiled(function, arrays):
    fields = " ".join(f"{name}: {value}" for name, value in DESCRIPTION.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "H100"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    on_gpu = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=on_gpu), arrays
    )
    return jax.jit(function).lower(*shapes).compile()


def memory_bytes(program):
    """Of its arguments, its results and its working space."""
    sizes = program.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def counts(program):
    """`launches`, `waits` for the host and `open loops`, whose length the compiler does not know.

    A loop counts for all its passes, an open loop for one, and a branch for its longer side.
    """
    computations = COMPUTATION.findall(program.as_text())
    bodies = {name: body for _, name, body in computations}

    def walk(name):
        total = Counter()
        for kind, rest in INSTRUCTION.findall(bodies[name]):
            if kind == "while":
                passes = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                total["open loops"] += not passes
                for what, count in walk(re.search(r"body=%([^\s,]+)", rest)[1]).items():
                    total[what] += count * (int(passes[1]) if passes else 1)
            elif kind == "conditional":
                sides = re.findall(r"%([^\s,}]+)", rest[rest.index("_computation") :])
                sides = [walk(side) for side in sides if side in bodies]
                total += max(sides, key=lambda side: side["launches"]) + Counter(waits=1)
            elif kind == "call":
                total += walk(re.search(r"to_apply=%([^\s,]+)", rest)[1])
            else:
                total["launches"] += 1
        return total

    return walk(next(name for is_entry, name, _ in computations if is_entry))
