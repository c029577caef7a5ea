"""Loaded by a batch's child processes. A scene named STEP-KIND.tif meets that fault at that step, once."""

import errno
import os
import re
import sys
from pathlib import Path

if "rs_covgmm.parallel._serve" in sys.orig_argv:
    from rs_covgmm.batch import work

    process, scene, steps = work.process, None, 0

    def step():
        global steps
        found = scene and re.fullmatch(r"(\d+)-(\w+)", Path(scene.target).stem)
        steps += 1
        if not found or int(found[1]) != steps - 1 or (met := Path(f"{scene.target}.met")).exists():
            return
        met.touch()
        if found[2] == "kill":
            os.kill(os.getpid(), 9)
        faults = {"full": OSError(errno.ENOSPC, "No space left on device"), "exit": SystemExit(1)}
        raise faults.get(found[2], OSError(errno.EACCES, "Permission denied"))

    def watched(given, *arguments):
        global scene, steps
        scene, steps = given, 0
        step()
        outcome = process(given, *arguments)
        step()
        return outcome

    work.process = watched
    sys.addaudithook(lambda event, paths: event == "os.rename" and "__pycache__" not in str(paths) and step())
