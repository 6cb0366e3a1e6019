"""On PYTHONPATH, this shows our packages only what Python has on Windows, in a program and all its children.

Other libraries keep the real modules, since they choose by `sys.platform`.
"""

import builtins
import re
import subprocess
import sys
import types
import warnings

OURS = r"(relaymarket|relay_node|user_node|relay_game|protocol)(\.|$)|__main__"
ABSENT = {"fcntl", "resource", "pwd", "grp", "termios", "tty", "pty", "readline", "syslog", "curses"}
ABSENT_NAMES = {
    "os": r"O_(?!(RDONLY|WRONLY|RDWR|APPEND|CREAT|EXCL|TRUNC)$).*|W[A-Z]+|(sched|SCHED|posix)_.*|.*fork.*|killpg"
    r"|[gs]et(e?[ug]id|sid|pgid|pgrp|priority|loadavg)|[gs]et_blocking|p(read|write)v?|mkfifo|sysconf|uname|nice"
    r"|f?statvfs|[fl]?chown|fchmod|fdatasync|sync|wait[34]?|waitid|lockf|pipe2|openpty|sendfile",
    "signal": r"SIG(?!(INT|TERM|ABRT|FPE|ILL|SEGV|_DFL|_IGN)$).*|[gs]etitimer|ITIMER_.*|alarm|pause|pthread_.*|sigwait",
    "select": r"select|e?poll|PIPE_BUF",  # Windows can select on sockets alone.
    "selectors": r"(?!Base).*Selector",
    "socket": r"AF_UNIX",
}
real_import = builtins.__import__


def windows_import(name, globals=None, locals=None, fromlist=(), level=0):
    module = real_import(name, globals, locals, fromlist, level)
    if not re.match(OURS, (globals or {}).get("__name__", "")):
        return module
    if name in ABSENT:
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    if name not in ABSENT_NAMES:
        return module
    smaller = types.ModuleType(f"{name} on Windows")
    vars(smaller).update((key, value) for key, value in vars(module).items() if not is_absent(name, key))
    return smaller


def is_absent(module, name):
    return name.startswith("__") or re.fullmatch(ABSENT_NAMES[module], name)


def refuse_posix_options(self, *words, **options):
    assert not options.get("pass_fds") and not options.get("preexec_fn"), "Windows refuses these options"
    assert not str(words and words[0]).startswith("['/bin/"), "Windows has no such program"
    real_popen(self, *words, **options)


builtins.__import__ = windows_import
real_popen, subprocess.Popen.__init__ = subprocess.Popen.__init__, refuse_posix_options
# With PYTHONWARNDEFAULTENCODING, text that would be in a Windows code page gives this warning.
warnings.filterwarnings("ignore", category=EncodingWarning)
warnings.filterwarnings("error", category=EncodingWarning, module=OURS)
sys.stdout.reconfigure(encoding="cp1252")
