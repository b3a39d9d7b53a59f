"""The list of rules in docs/validation.md. Run this module on that file to renew it."""

import sys
from itertools import groupby
from pathlib import Path

from packager.analysis.validation.rule import all_rules


def rule_tables() -> str:
    """Return a Markdown table for each module of rules, under the module's docstring."""
    lines = []
    for module, rules in groupby(all_rules(), lambda rule: rule.check.__module__):
        lines += [f"### {sys.modules[module].__doc__}".removesuffix("."), ""]
        lines += ["| Id | Severity | Clause | What must hold | If it does not |", "|---" * 5 + "|"]
        for rule in rules:
            cells = (f"`{rule.id}`", rule.severity, rule.clause, rule.check.__doc__, rule.effect)
            lines.append(f"| {' | '.join(map(str, cells))} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    page = Path(sys.argv[1])
    text, heading, _ = page.read_text("utf-8").partition("## Rules\n\n")
    page.write_text(text + heading + rule_tables(), "utf-8")
