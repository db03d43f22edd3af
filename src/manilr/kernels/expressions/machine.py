"""LLVM's text as machine code in this process, by way of a cache on disk.

numba would take seconds over what LLVM alone does in hundredths. A cached file is named by the
digest of that text and of the processor, so it cannot be stale. It begins with the digest of its
own code, since LLVM would abort on a damaged one.
"""

import ctypes
import os
import threading
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from scipy import special

from manilr.kernels.expressions.graph import Untraceable
from manilr.support.atomic import atomic_write

ENTRY = "manilr_loop"
_LOOP = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3)
_IN_LIBM = {np.sin: "sin", np.cos: "cos", np.tan: "tan", np.arctan: "atan"}
_OF_ONE_DOUBLE = b"double (double, int __pyx_skip_dispatch)"

lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compile that is under way
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


def scalar_function(function: Any) -> tuple[Any, ...]:
    """The symbol of a C function of one double, and any whole numbers that it takes after that."""
    if function in _IN_LIBM:
        return (_IN_LIBM[function],)
    from scipy.special import cython_special  # it is slow to import, and seldom needed

    name, python = function.__name__, ctypes.pythonapi
    address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if getattr(special, name, None) is function:
        for variant in (name, *(f"__pyx_fuse_{k}{name}" for k in range(3))):
            with suppress(KeyError, ValueError):  # no such variant, or one for other types
                capsule = cython_special.__pyx_capi__[variant]
                address = address_in(("PyCapsule_GetPointer", python))(capsule, _OF_ONE_DOUBLE)
                llvm.add_symbol(f"manilr_{name}", address)
                return f"manilr_{name}", 0
    raise Untraceable(f"it calls {name}")


@cache
def _processor() -> tuple[str, str]:
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = ""
        with suppress(RuntimeError):  # LLVM cannot tell them on every system
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features


def _new_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (cpu, features) = llvm.Target.from_triple(llvm.get_process_triple()), _processor()
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")  # as numba has them
    return target.create_target_machine(cpu, features, 2, reloc, "jitdefault", jit=True)


def _parsed(text: str) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = llvm.get_process_triple()
    return module


@cache
def _engine() -> tuple[Any, Any]:
    """The target, and what holds the loaded code for the life of the process."""
    machine = _new_machine()
    return machine, llvm.create_mcjit_compiler(_parsed(""), machine)


def _folder() -> Path:
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root, "manilr")


def _read(name: str) -> bytes | None:
    with suppress(OSError, RuntimeError), open(_folder() / name, "rb") as file:
        digest, code = file.read(sha256().digest_size), file.read()
        # This code will be run, so it must not be another user's.
        own = not hasattr(os, "geteuid") or os.fstat(file.fileno()).st_uid in (0, os.geteuid())
        if own and digest == sha256(code).digest():
            return code
    return None


def _write(name: str, code: bytes) -> None:
    with suppress(OSError, RuntimeError):  # with nowhere to write, each process compiles
        _folder().mkdir(parents=True, exist_ok=True)
        with atomic_write(_folder() / name) as file:
            file.write(sha256(code).digest() + code)


def _object_code(text: str, name: str) -> bytes:
    if (code := _read(name)) is None:
        machine, module = _engine()[0], _parsed(text.replace(ENTRY, name))
        module.data_layout = str(machine.target_data)
        _write(name, code := machine.emit_object(module))
    return code


@cache
def load(text: str) -> Any:
    """The function `ENTRY` of this module, which runs without the GIL. Hold `lock` meanwhile."""
    identity = text, llvm.get_process_triple(), _processor(), llvm.llvm_version_info
    name, engine = f"loop_{sha256(repr(identity).encode()).hexdigest()[:40]}", _engine()[1]
    engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(text, name)))
    engine.finalize_object()
    if not (address := engine.get_function_address(name)):
        raise Untraceable("this system cannot load its code")
    return _LOOP(address)
