"""The list of commands in ``qw --help``."""

from typing import Any

from typer.core import TyperGroup

#: What a newcomer needs, in the order of need.
FIRST = ("run", "shell", "init", "commission", "runs", "show")
#: The modules of the other commands under each heading. Any other module's come last.
HEADINGS = {
    "Measuring": ("measuring", "campaigns", "randomness"),
    "Data taken elsewhere": ("importing",),
    "Stored runs": ("history", "report"),
    "The bench": ("instruments", "watching", "calibrating"),
    "Storage and servers": ("storage",),
}


class Listing(TyperGroup):
    """Commands under headings, each with its whole first sentence."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        def row(name: str) -> tuple[str, str]:
            return f"{name:10}", self.commands[name].get_short_help_str(200)

        with formatter.section("Start here"):
            formatter.write_dl([row(name) for name in FIRST])
        rows: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            if name not in FIRST:
                module = command.callback.__module__.rpartition(".")[2]
                rows.setdefault(module, []).append(row(name))
        others = rows.keys() - {module for modules in HEADINGS.values() for module in modules}
        for heading, modules in [*HEADINGS.items(), ("Other commands", sorted(others))]:
            if listed := [each for module in modules for each in rows.get(module, [])]:
                with formatter.section(heading):
                    formatter.write_dl(listed)
