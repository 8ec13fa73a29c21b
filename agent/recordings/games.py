"""Makes a game of a recording: of its events as the agent would, or of its ready graph."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, cast

from msgspec.structs import replace

from ...game.document import EdgeDoc, GameDoc, GraphDoc, NodeDoc
from ...policy.errors import InputError
from ...policy.events import Event
from ...policy.flows import Flows
from ...policy.globs import Globs
from ...policy.graph import FlowGraph
from ...policy.naming import Namer
from ...policy.nodes import UNKNOWN_PROGRAM, printable
from ...policy.reader import Alias
from ...policy.validation import suggestion
from ..config import Config, StageTable
from ..snapshot import snapshot
from ..terminal import counted
from .recording import Recording
from .roles import with_flags

if TYPE_CHECKING:
    from ..pruning import Pruning

_PAYOFFS = ("caught_penalty", "detection_reward", "tag_cost", "trap_cost", "rule_cost")


def game_of_events(recording: Recording, config: Config, *, merge: bool) -> GameDoc:
    """What the agent would have learned from the same events."""
    limits = (config.graph.max_nodes, config.graph.max_edges) if merge else (sys.maxsize, sys.maxsize)
    graph = FlowGraph(config.model(merge=merge), max_nodes=limits[0], max_edges=limits[1])
    named = set(graph.nodes)  # by the config, before any event
    for format in recording.formats:
        flows = Flows(graph, max_objects=config.graph.max_objects)  # one reader's keys mean nothing to the next
        for batch in recording.batches(format):
            flows.feed(cast(list[Event], batch))
    game = snapshot(graph, config, unseen=False)
    notices = recording.tally.notices
    notices += overflow_notice(graph)
    if barriers := [node.id for node in graph.nodes.values() if node.barrier and node.traffic and not node.out]:
        notices.append(f"nothing flows through barriers, so these have no edges: {_some(barriers)}")
    if not any(node.entry for node in game.nodes):
        entries = Globs(config.game.entries)
        if trusted := [node.id for node in game.nodes if node.id in entries]:
            notices.append(f"trusted, and so no entry unless --entry names it in full: {_some(trusted)}")
    if not merge:
        present = {node.id for node in game.nodes} | {UNKNOWN_PROGRAM}
        game.nodes += [
            NodeDoc(node.id, max(1, node.traffic), node.entry, node.stages)
            for node in graph.nodes.values()
            if node.id not in present and (node.traffic or node.id not in named)
        ]
    return game


def overflow_notice(graph: FlowGraph) -> list[str]:
    if not graph.overflow:
        return []
    return [
        f"the graph was full {counted(graph.overflow, 'time')}, so nodes were folded or edges left out; "
        "raise graph.max_nodes and graph.max_edges in the config"
    ]


def game_of_graph(recording: Recording, config: Config, entries: Sequence[str], targets: Sequence[str]) -> GameDoc:
    """Entries, targets and payoffs each come from the flags, or else from the file, or else from the config."""
    own, nodes, edges, aliases = _union(recording)
    own_entries = not entries and any(node.entry for node in nodes)
    last_stage = max((stage for node in nodes for stage in node.stages), default=0)
    own_targets = not targets and last_stage > 0
    if own_targets and (wrong := next((node for node in nodes if min(node.stages, default=1) < 1), None)):
        raise InputError(f"{wrong.id!r} is a target of stage {min(wrong.stages)}, but stages are counted from 1")
    if own:
        config = _with_payoffs(config, own, stages=last_stage > 0 or bool(targets))
    if own_targets and not own:
        config = replace(config, stage=_first_stages(config, last_stage))
    if own_targets and last_stage > len(config.stage):
        raise InputError(f"a node is a target of stage {last_stage}, but the payoffs cover 1 to {len(config.stage)}")
    config = with_flags(config, entries, targets, node_ids=False)

    if not (own_entries and own_targets):
        namer = Namer(config.model())
        for node in nodes:
            id = node.reads or node.id
            roles = [namer.role(printable(name)) for name in (id, *aliases.get(id, ()))]
            if not own_entries:
                node.entry = not node.reads and any(role.entry for role in roles)
            if not own_targets:
                node.stages = tuple(sorted({stage for role in roles for stage in role.stages}))
    origins = {node.id for node in nodes if node.entry}
    if lapsed := {origin for node in nodes for origin in node.allowed} - origins:
        recording.tally.notices.append(f"dropped the allowed pairs of what is no entry: {_some(sorted(lapsed))}")
        for node in nodes:
            node.allowed = tuple(origin for origin in node.allowed if origin in origins)
    names = chain((node.id for node in nodes), *aliases.values())
    recording.tally.notices += unmatched(names, config, entries=bool(entries), targets=bool(targets))
    graph = own if own and own_targets else GraphDoc(config.payoffs(), config.stage_names)
    return GameDoc(graph=graph, nodes=nodes, edges=edges)


def unmatched(names: Iterable[str], config: Config, *, entries: bool, targets: bool) -> Iterator[str]:
    """A notice for each glob, of the kinds that were given as flags, that names nothing."""
    ids = list(map(printable, names)) if entries or targets else []
    for flag, globs in (("--entry", config.game.entries * entries), ("--target", config.model().targets * targets)):
        for glob in globs:
            if ids and not any(map(Globs([glob]).__contains__, ids)):
                yield f"{flag} {glob} matches no node{suggestion(glob, ids) if len(ids) <= 5000 else ''}"


def cut_down(game: GameDoc, how: "Pruning | None", *, all_stages: bool, notices: list[str]) -> GameDoc:
    """Prunes the game, and keeps the stages that can be passed in order. One that cannot be played stays whole."""
    if not game.edges:
        notices.append("there are no flows in it, so the graph has no edges")
        return game
    missing = {}
    if not any(node.entry for node in game.nodes):
        missing["entry"] = "--entry GLOB or game.entries"
    if not any(node.stages for node in game.nodes):
        missing["target"] = "--target [STAGE=]GLOB or [[stage]] tables"
    if missing:
        notices.append(
            f"the graph has no {' and no '.join(missing)}, so it is written unpruned and cannot be solved yet; "
            f"name them with {', and with '.join(missing.values())} in the config"
        )
        return game
    if not _has_route(game):
        notices.append(
            "no route leads from an entry to a target, so the graph is written unpruned; "
            "name others with --entry GLOB and --target [STAGE=]GLOB, or in the config"
        )
        return game
    if all_stages and not how:
        return game

    from ..pruning import playable, prune

    whole = game
    if not all_stages:
        game, left_out = playable(game)
        if left_out:
            notices.append(f"stages left out, as no route passes them in order: {', '.join(left_out)}")
    if how:
        game = prune(game, how)
        nodes, edges = len(whole.nodes) - len(game.nodes), len(whole.edges) - len(game.edges)
        if nodes or edges:
            notices.append(
                f"pruning {how} left out {counted(nodes, 'node')} and {counted(edges, 'edge')} "
                "(--prune none keeps them)"
            )
    return game


def _has_route(game: GameDoc) -> bool:
    """Spares the imports that need no pruning the loading of NetworkX."""
    onward: dict[str, list[str]] = {}
    for edge in game.edges:
        onward.setdefault(edge.source, []).append(edge.target)
    todo = [node.id for node in game.nodes if node.entry]
    reached = set(todo)
    while todo:
        todo += (fresh := set(onward.get(todo.pop(), ())) - reached)
        reached |= fresh
    return any(node.stages and node.id in reached for node in game.nodes)


def _union(recording: Recording) -> tuple[GraphDoc | None, list[NodeDoc], list[EdgeDoc], dict[str, list[str]]]:
    own = None
    aliases: dict[str, list[str]] = {}
    nodes: dict[str, NodeDoc] = {}
    edges: dict[tuple[str, str], EdgeDoc] = {}
    for format in recording.formats:
        for batch in recording.batches(format):
            for item in batch:
                if isinstance(item, EdgeDoc):
                    edges.setdefault((item.source, item.target), item).new &= item.new
                elif isinstance(item, NodeDoc):
                    if (first := nodes.setdefault(item.id, item)) is not item:
                        _join(first, item)
                elif isinstance(item, Alias):
                    aliases.setdefault(item.node, []).append(item.name)
                elif isinstance(item, GraphDoc):
                    if own and own.payoffs != item.payoffs:
                        raise InputError("the files are games with different payoffs; import them one by one")
                    own = item
    for ends in edges:
        for end in ends:
            if end not in nodes:
                nodes[end] = NodeDoc(end)
    for node in nodes.values():
        if not node.traffic >= 0:
            raise InputError(f"{node.id!r} has a traffic of {node.traffic}, and it cannot be negative")
    return own, list(nodes.values()), list(edges.values()), aliases


def _join(node: NodeDoc, again: NodeDoc) -> None:
    node.traffic = max(node.traffic, again.traffic)
    node.entry |= again.entry
    node.stages = tuple(sorted({*node.stages, *again.stages}))
    node.allowed = tuple(sorted({*node.allowed, *again.allowed}))
    node.reads = node.reads or again.reads
    node.rule_cost = again.rule_cost if node.rule_cost is None else node.rule_cost


def _with_payoffs(config: Config, own: GraphDoc, *, stages: bool) -> Config:
    payoffs = own.payoffs
    rewards, losses = payoffs.stage_rewards, payoffs.stage_losses
    names = own.stage_names or ("",) * len(rewards)
    if not 0 < len(rewards) == len(losses) == len(names):
        raise InputError("graph: stage_rewards, stage_losses and stage_names must each have a value for every stage")
    for key in payoffs.__struct_fields__:
        amounts = getattr(payoffs, key)
        if min(amounts if isinstance(amounts, tuple) else [amounts]) < 0:
            raise InputError(f"graph.payoffs.{key} is negative, but payoffs are magnitudes")
    game = replace(config.game, **{key: getattr(payoffs, key) for key in _PAYOFFS})
    tables = [StageTable((), *stage) for stage in zip(names, rewards, losses, strict=True)]
    return replace(config, game=game, stage=tables if stages else config.stage)


def _first_stages(config: Config, count: int) -> list[StageTable]:
    """Stakes for a file that numbers its stages but has no payoffs."""
    if count > len(config.stage) and count > 64:
        raise InputError(f"a node is a target of stage {count}, and a game has at most 64 stages")
    stages = [replace(stage, name="") for stage in config.stage] if config.stage == Config().stage else config.stage
    return (stages + [StageTable(())] * count)[:count]


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:3]) + (f" and {len(ids) - 3:,} more" if len(ids) > 3 else "")
