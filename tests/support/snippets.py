"""Runs a page's snippets in order, in the current folder:
`python snippets.py PAGE ...`. It needs only Python."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def in_a_process(*arguments):
    done = subprocess.run(
        ["npri", *arguments], capture_output=True, text=True, encoding="utf-8"
    )
    return done.returncode, done.stdout, done.stderr


def failures(test):
    report = []
    doctest.DocTestRunner().run(test, out=report.append, clear_globs=False)
    return "".join(report)


def typed(body):
    """A console block's command, with its continuation lines; its arguments; and what
    it shows."""
    line = re.match(r"\$ npri((?:.*\\\n)*.*)\n", body)
    return line[0], shlex.split(line[1].replace("\\\n", " ")), body[line.end() :]


def printed(command, arguments):
    """The notes, and then the output. A note that a file was written comes last."""
    status, output, notes = command(*arguments)
    assert status == (2 if "npri: error:" in notes else 0), notes
    before, mark, after = notes.partition("npri: Wrote")
    return before + output + mark + after


def run_page(page, command=in_a_process):
    names = {}
    for language, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("pycon", "console", "sh")
        if language == "pycon":
            body = re.sub(r"\n\n(?=[^\n>])", "\n<BLANKLINE>\n", body)
            test = doctest.DocTestParser().get_doctest(
                body, names, page.name, str(page), 0
            )
            assert not (report := failures(test)), report
            names = test.globs
        elif language == "console":
            _, arguments, shown = typed(body)
            assert (found := printed(command, arguments)) == shown, found
        else:  # these install, or need a cluster or outside data
            subprocess.run(["bash", "-n"], input=body, text=True, check=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run_page(Path(name))
        print(f"{name} runs as written.")
