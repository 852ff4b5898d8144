"""The list of commands in ``qw --help``."""

from typing import Any

from typer.core import TyperGroup

#: The modules of the commands under each heading. Any other module's come last.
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
        rows: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            module = command.callback.__module__.rpartition(".")[2]
            rows.setdefault(module, []).append((f"{name:10}", command.get_short_help_str(200)))
        others = rows.keys() - {module for modules in HEADINGS.values() for module in modules}
        for heading, modules in [*HEADINGS.items(), ("Other commands", sorted(others))]:
            if listed := [row for module in modules for row in rows.get(module, [])]:
                with formatter.section(heading):
                    formatter.write_dl(listed)
