"""NVIDIA cards as XLA's compiler sees them. Such a device compiles, and runs nothing."""

from typing import NamedTuple

from jax.experimental import topologies


class Card(NamedTuple):
    major: int
    minor: int
    cores: int
    fpus_per_core: int
    clock_ghz: float
    shared_memory_per_core: int
    memory: int
    bandwidth: int
    l2_cache: int

    @property
    def architecture(self):
        return f"sm_{self.major}{self.minor}"

    def device(self):
        description = f"""
            platform_name: "CUDA"
            device_description_str: "{self.architecture}"
            dnn_version_info {{ major: 9 minor: 7 }}
            runtime_version {{ major: 13 minor: 0 patch: 0 }}
            gpu_device_info {{
                cuda_compute_capability {{ major: {self.major} minor: {self.minor} }}
                driver_version: "13.0.0"
                core_count: {self.cores}
                fpus_per_core: {self.fpus_per_core}
                clock_rate_ghz: {self.clock_ghz}
                threads_per_warp: 32
                threads_per_block_limit: 1024
                threads_per_core_limit: 2048
                shared_memory_per_block: 49152
                shared_memory_per_block_optin: {self.shared_memory_per_core - 1024}
                shared_memory_per_core: {self.shared_memory_per_core}
                registers_per_block_limit: 65536
                registers_per_core_limit: 65536
                block_dim_limit_x: 2147483647
                block_dim_limit_y: 65535
                block_dim_limit_z: 65535
                device_memory_size: {self.memory}
                memory_bandwidth: {self.bandwidth}
                l2_cache_size: {self.l2_cache}
            }}
        """
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=description, topology="1x1x1"
        )
        return topology.devices[0]


CARDS = {
    "H100": Card(9, 0, 132, 128, 1.98, 233_472, 84_929_347_584, 3_352_320_000_000, 52_428_800),
    "A100": Card(8, 0, 108, 64, 1.41, 167_936, 85_899_345_920, 2_039_000_000_000, 41_943_040),
}
