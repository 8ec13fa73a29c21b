"""Makes the disk of one run: the checkout as it is now, installed as the package would be, and the command."""

import os
import shlex
import shutil
from importlib.metadata import distributions
from pathlib import Path
from sysconfig import get_path

from guests.disks import HERE, SITE, compile_python, format_disk
from support.checkout import ROOT, copy_checkout

PARTS = ("agent", "game", "plugins", "policy")
CHECKOUT = "/opt/job/checkout"
LAUNCHER = "#!/opt/venv/bin/python\nimport sys\nfrom tagtrap.agent.cli import main\n\nsys.exit(main())\n"


def job(folder, command):
    staging = folder / "job"
    copy_checkout(staging / "checkout", "plugins/**/*.bpf.o")
    compile_python(staging / "checkout", CHECKOUT)
    _install(staging / "root")  # init lays this over the guest's root
    environment = {"TAGTRAP_TEST_GUEST": "1"}
    if deb := os.environ.get("TAGTRAP_TEST_DEB"):
        shutil.copy(deb, staging / "tagtrap.deb")
        environment["TAGTRAP_TEST_DEB"] = "/opt/job/tagtrap.deb"
    exports = " ".join(f"{name}={value}" for name, value in environment.items())
    (staging / "command").write_text(f"export {exports}\nuname -srvm\n{shlex.join(command)}\n")
    format_disk(staging, folder / "job.disk")
    return folder / "job.disk"


def _install(root):
    site = root / "opt/venv" / SITE
    (site / "tagtrap").mkdir(parents=True)
    for part in PARTS:
        (site / "tagtrap" / part).symlink_to(f"{CHECKOUT}/{part}")
    [installed] = distributions(name="tagtrap", path=[get_path("purelib")])
    (metadata := site / f"tagtrap-{installed.version}.dist-info").mkdir()
    for name in ("METADATA", "entry_points.txt"):
        (metadata / name).write_text(installed.read_text(name))
    for launcher in (root / "opt/venv/bin/tagtrap", root / "usr/bin/tagtrap"):
        launcher.parent.mkdir(parents=True)
        launcher.write_text(LAUNCHER)
        launcher.chmod(0o755)
    for folder in ("media", "mnt", "srv", "etc"):  # which the script of the package base-files would have made
        (root / folder).mkdir()
    (root / "etc/resolv.conf").touch()  # tests mount their own over it
    units = Path(shutil.copytree(ROOT / "packaging/systemd", root / "usr/lib/systemd/system"))
    shutil.copy(HERE / "job.service", units)
