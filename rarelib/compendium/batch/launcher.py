"""Start an IPython kernel that cannot outlive the process that started it. Run as a script, by path.

ipykernel polls for its parent, but not before it has finished starting, and not while compiled code holds
the GIL. Linux can do better, and kill the kernel the moment that the parent goes.
"""

import atexit
import ctypes
import gc
import os
import signal
import sys

PR_SET_PDEATHSIG = 1

if __name__ == "__main__":
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != int(os.environ["JPY_PARENT_PID"]):
            sys.exit("the parent process has already gone")

    # This runs last, after IPython has released the notebook's variables. It spares a second of collecting garbage.
    atexit.register(gc.freeze)

    from ipykernel.kernelapp import launch_new_instance

    # Modules in the working folder can be imported, as in Jupyter, but cannot shadow an installed package.
    sys.path.append(os.getcwd())
    launch_new_instance()
