"""The layout of --help: a usage line, an example, and the flags in groups."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


class Command(TyperCommand):
    """Its `epilog` holds the examples, one a line, without the program's name."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        shown = (p for p in self.params if p.required or _is_argument(p))
        return [*(_name(p) if p.required else f"[{_name(p)}]" for p in shown), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _introduce(self, ctx, formatter)
        _list_parameters(self, ctx, formatter)


class Group(TyperGroup):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["COMMAND", "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _introduce(self, ctx, formatter)
        listed = {name: c.help or "" for name, c in self.commands.items() if not c.hidden}
        with formatter.section("Commands"):
            formatter.write_dl([(name, text.split("\n\n")[0]) for name, text in listed.items()])
        _list_parameters(self, ctx, formatter)


def _introduce(command: Any, ctx: Any, formatter: Any) -> None:
    command.format_usage(ctx, formatter)
    formatter.write_paragraph()
    formatter.write_text(command.help)
    with formatter.section("Example"):
        for line in command.epilog.splitlines():
            formatter.write(f"  bilevel-exact {line}\n")


def _list_parameters(command: Any, ctx: Any, formatter: Any) -> None:
    groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
    for parameter in command.get_params(ctx):
        if parameter.hidden:
            continue
        title = getattr(parameter, "rich_help_panel", None)
        title = title or ("Arguments" if _is_argument(parameter) else "Options")
        text, default = parameter.help or "", parameter.default
        if default is not None and not isinstance(default, bool):
            text += f" Default: {default}."
        groups.setdefault(title, []).append((_name(parameter), text))
    for title, rows in groups.items():
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows, col_max=24)


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _name(parameter: Any) -> str:
    value = parameter.metavar or parameter.name.upper()
    if _is_argument(parameter):
        return value.strip("[].") + "..." * (parameter.nargs < 0)
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {value}"
