"""Random problems, and the ways in which people and their libraries write them."""

import gzip
import io
from typing import NamedTuple

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
from scipy import io as scipy_io
from scipy import sparse

NAMES = ["Åsa", "bob", "café", "dee", "Eve", "fay", "gus", "hal", "ivy", "jo", "kim", "lu"]


class Case(NamedTuple):
    """Rows of cells or a whole file, the options that say what it is, and its objective."""

    layout: str
    content: list | bytes
    options: dict
    objective: object
    names: list
    given: dict = {}  # noqa: RUF012


def numbers(random, low, high, *shape):
    values = random.integers(low, high, shape)
    return values if random.random() < 0.6 else values + random.choice([0, 0.5, 0.25], shape)


def saved(write, *arguments, **options):
    write(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def matrix_cases(random):
    size = int(random.integers(2, 9))
    full = numbers(random, -9, 30, size, size) * (
        random.random((size, size)) < random.choice([0.6, 1])
    )
    upper, edges = np.triu(full), np.triu(np.abs(full), 1)
    edges[0, 1] += 1

    def meanings(format, matrix):
        def objective(x):
            s, off = 2 * x - 1, matrix - np.diag(np.diag(matrix))
            if format == "adjacency":
                return (edges * (x[:, None] != x)).sum()
            return x @ matrix @ x if format == "qubo-matrix" else s @ off @ s + s @ np.diag(matrix)

        return {"format": format}, objective

    for format, matrix in (
        ("qubo-matrix", full),
        ("qubo-matrix", upper),
        ("ising-matrix", upper + upper.T),
        ("adjacency", edges + edges.T),
        ("adjacency", edges),
    ):
        rows, names, plain = matrix.tolist(), NAMES[:size], list(range(size))
        indexed = lambda labels, rows=rows: [[a, *b] for a, b in zip(labels, rows, strict=True)]  # noqa: E731
        layouts = {
            "bare": (rows, plain),
            "titled": ([["Couplings:"], *rows], plain),
            "sized": ([[size], *rows], plain),
            "header": ([names, *rows], names),
            "numbered header": ([plain, *rows], plain),
            "index": (indexed(names), names),
            "pandas": ([["", *plain], *indexed(plain)], plain),
            "named": ([["", *names], *indexed(names)], names),
            "corner": ([["name", *names], *indexed(names)], names),
            "reversed rows": ([["", *names], *indexed(names)[::-1]], names),
            "npy": (saved(np.save, matrix), plain),
            "npz": (saved(np.savez_compressed, Q=matrix), plain),
            "csr": (saved(sparse.save_npz, sparse.csr_array(matrix)), plain),
            "mtx": (saved(scipy_io.mmwrite, sparse.coo_array(matrix)), plain),
            "dense mtx": (saved(scipy_io.mmwrite, matrix), plain),
            "mat": (saved(scipy_io.savemat, {"Q": matrix}), plain),
            "savetxt": (saved(np.savetxt, matrix), plain),
            "frame": (pd.DataFrame(matrix, names, names).to_csv().encode(), names),
        }
        if not np.tril(matrix, -1).any():
            layouts["triangle"] = [row[n:] for n, row in enumerate(rows)], plain
            layouts["lower triangle"] = (
                [row[: n + 1] for n, row in enumerate(matrix.T.tolist())],
                plain,
            )
        for layout, (content, labels) in layouts.items():
            yield Case(f"{format} {layout}", content, *meanings(format, matrix), labels)


def graph_cases(random):
    size = int(random.integers(4, 12))
    graph = nx.gnp_random_graph(size, random.choice([0.1, 0.5]), int(random.integers(1000)))
    nx.add_path(graph, random.permutation(size).tolist())
    pairs = [graph_edge[:: random.choice([1, -1])] for graph_edge in graph.edges]
    pairs = [pairs[n] for n in random.permutation(len(pairs))]
    weights = numbers(random, random.choice([-5, 1]), 9, len(pairs)).tolist()
    for weighted in (True, False):

        def objective(x, weighted=weighted):
            amounts = weights if weighted else [1] * len(pairs)
            return sum(w for (i, j), w in zip(pairs, amounts, strict=True) if x[i] != x[j])

        for labels in (range(size), range(1, size + 1), NAMES[:size]):
            rows = [
                [labels[i], labels[j], w][: 2 + weighted]
                for (i, j), w in zip(pairs, weights, strict=True)
            ]
            named = nx.Graph((*row[:2], {"weight": row[2]} if weighted else {}) for row in rows)
            titles = ["source", "target", "weight"][: 2 + weighted]
            layouts = {
                "bare": rows,
                "header": [titles, *rows],
                "reordered": [row[::-1] for row in (titles, *rows)],
                "both directions": [titles, *rows, *([b, a, *w] for a, b, *w in rows)],
                "networkx": "\n".join(nx.generate_edgelist(named)).encode(),
                "pandas": nx.to_pandas_edgelist(named).to_csv().encode(),
            }
            if isinstance(labels, range):
                layouts["counted"] = [[size, len(rows)], *rows]
            if labels == range(1, size + 1):
                layouts["dimacs"] = "".join(
                    " ".join(map(str, row)) + "\n"
                    for row in (
                        ["c a graph"],
                        ["p edge", size, len(rows)],
                        *(["e", *r] for r in rows),
                    )
                ).encode()
            for layout, content in layouts.items():
                options = {"format": "maxcut"} if layout == "counted" else {"format": "edges"}
                options |= {"header": False} if layout == "bare" else {}
                yield Case(
                    f"graph {layout} from {labels[0]}", content, options, objective, list(labels)
                )
    entries = [[*pair, w] for pair, w in zip(pairs, weights, strict=True)] + [[0, 0, -2]]
    for format, low in (("coo-binary", 0), ("coo-spin", -1)):

        def energy(x, low=low):
            v = np.where(x, 1, low)
            return sum(w * v[i] * (v[j] if i != j else 1) for i, j, w in entries)

        for layout, rows in {"bare": entries, "header": [["i", "j", "bias"], *entries]}.items():
            yield Case(f"{format} {layout}", rows, {"format": format}, energy, list(range(size)))


def item_cases(random):
    size = int(random.integers(3, 9))
    values, weights = (numbers(random, 1, random.choice([9, 900]), size).tolist() for _ in "vw")
    pairs, names = [list(x) for x in zip(values, weights, strict=True)], NAMES[:size]
    named = [[name, *pair] for name, pair in zip(names, pairs, strict=True)]
    columns = {"value_column": "price", "weight_column": "mass"}
    layouts = {
        "bare": (pairs, {}),
        "numbered": ([[n, *pair] for n, pair in enumerate(pairs, 1)], {}),
        "named": (named, {}),
        "header": ([["Weight", "Value", "Name"], *(row[::-1] for row in named)], {}),
        "other names": ([["mass", "price", "thing"], *(row[::-1] for row in named)], columns),
    }
    for layout, (rows, more) in layouts.items():
        for given in ({}, {"capacity": 20}):
            options = {"format": "items", "capacity": 20, **more}
            if given or layout != "bare":  # bare small pairs can be a graph, and nothing says not
                yield Case(
                    f"items {layout}",
                    rows,
                    options,
                    lambda x: (x @ values, x @ weights),
                    None,
                    given,
                )
    lists = {"column": [[x] for x in values], "line": [values], "npy": saved(np.save, values)}
    for layout, content in lists.items():
        yield Case(
            f"partition {layout}",
            content,
            {"format": "partition"},
            lambda x: abs((2 * x - 1) @ values),
            None,
        )


def as_file(content, random):
    """Bytes in a random separator, encoding and wrapping."""
    if isinstance(content, bytes):
        return gzip.compress(content) if random.random() < 0.2 else content
    if random.random() < 0.08:
        book = openpyxl.Workbook()
        for row in content:
            book.active.append([None if cell == "" else cell for cell in row])
        return saved(book.save)
    separator = random.choice([",", ", ", ";", "\t", " ", "   "])
    mark = "," if separator == ";" and len(content[-1]) > 1 and random.random() < 0.5 else "."
    text = "".join(
        separator.join(str(cell).replace(".", mark) for cell in row) + "\n" for row in content
    )
    text = text.replace("\n", random.choice(["\n", "\r\n", "\r", "\n\n"]))
    return as_file(text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), random)
