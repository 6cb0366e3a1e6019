"""A host's Python, and which wheels it can load."""

from collections.abc import Iterator

import msgspec
from packaging import tags

OLD_MANYLINUX = {17: "manylinux2014", 12: "manylinux2010", 5: "manylinux1"}
AS_32_BITS = {"x86_64": "i686", "aarch64": "armv7l", "armv8l": "armv7l"}


class HostPython(msgspec.Struct, frozen=True):
    implementation: str
    version: tuple[int, int, int]
    abiflags: str
    system: str
    machine: str
    bits: int
    libc: str
    release: str  # of glibc or macOS

    def __str__(self) -> str:
        return f"{self.implementation} {self.full_version} on {self.system} {self.architecture}"

    @property
    def architecture(self) -> str:
        """That of the Python itself, since a 64-bit kernel may run a 32-bit one."""
        return AS_32_BITS.get(self.machine, self.machine) if self.bits == 32 else self.machine

    @property
    def full_version(self) -> str:
        return ".".join(map(str, self.version))

    @property
    def abi(self) -> str:
        return f"cp{self.version[0]}{self.version[1]}{self.abiflags}"

    def platforms(self) -> Iterator[str]:
        """The wheels' platform tags, best first."""
        release = [int(part) for part in self.release.split(".")[:2] if part.isdigit()]
        if self.system == "Darwin":
            yield from tags.mac_platforms((release[0], release[1]), self.machine)
            return
        machine = self.architecture
        if self.libc == "musl":
            yield from (f"musllinux_1_{minor}_{machine}" for minor in (2, 1))
        elif self.libc == "glibc":
            for minor in range(release[1], 4, -1):
                yield f"manylinux_2_{minor}_{machine}"
                if minor in OLD_MANYLINUX:
                    yield f"{OLD_MANYLINUX[minor]}_{machine}"
        yield f"{self.system.lower()}_{machine}"
        if machine == "armv7l" != self.machine:
            yield "linux_armv8l"  # Some tools tag a wheel so when they build it under a 64-bit kernel.

    def wheel_tags(self) -> frozenset[tags.Tag]:
        version, platforms = self.version[:2], list(self.platforms())
        return frozenset(
            [*tags.cpython_tags(version, [self.abi], platforms), *tags.compatible_tags(version, None, platforms)]
        )

    def markers(self) -> dict[str, str]:
        """What the conditions in a package's requirements are tested against."""
        return {
            "implementation_name": self.implementation.lower(),
            "implementation_version": self.full_version,
            "os_name": "posix",
            "platform_machine": self.machine,
            "platform_python_implementation": self.implementation,
            "platform_system": self.system,
            "python_full_version": self.full_version,
            "python_version": f"{self.version[0]}.{self.version[1]}",
            "sys_platform": self.system.lower(),
        }
