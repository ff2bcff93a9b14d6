"""Start-up in CPU time, as a share of importing torch. Exits with 1 if the help or the version is slow."""

import resource
import subprocess
import sys

from torchlmb.cli import app

MOST = 0.4
REPEATS = 3


def seconds(*arguments: str) -> float:
    """The least CPU time of a new interpreter with these arguments."""
    times = []
    for _ in range(REPEATS):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(times)


if __name__ == "__main__":
    torch = seconds("-c", "import torch")
    print(f"import torch: {torch:.2f} s")
    lines = ["--help", "--version", *(f"{each.callback.__name__} --help" for each in app.registered_commands)]
    shares = {line: seconds("-m", "torchlmb", *line.split()) / torch for line in lines}
    for line, share in shares.items():
        print(f"torchlmb {line}: {share:.2f} of that")
    sys.exit(max(shares.values()) >= MOST)
