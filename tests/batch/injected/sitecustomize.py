"""Loaded by a batch's child processes. A scene named STEP-KIND.tif meets that fault at that step, once."""

import errno
import os
import re
import sys
from pathlib import Path

if "rs_covgmm.parallel._serve" in sys.orig_argv:
    from rs_covgmm.batch import scene_steps

    process, scene, steps = scene_steps.build_step, None, 0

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

    def watched(store, given, *arguments):
        global scene, steps
        scene, steps = given.build.scene, 0
        step()
        outcome = process(store, given, *arguments)
        step()
        scene = None
        return outcome

    scene_steps.build_step = watched
    sys.addaudithook(lambda event, paths: event == "os.rename" and "__pycache__" not in str(paths) and step())
