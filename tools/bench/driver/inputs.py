"""Seeded inputs for Z3 and for the C compiler."""

import random
from itertools import combinations


def schedules(seed: int = 1, problems: int = 12, jobs: int = 7, machines: int = 6) -> str:
    """Job-shop problems in SMT-LIB. Each is asked with a loose deadline and with a tight one."""
    draw = random.Random(seed)
    lines = []
    for _ in range(problems):
        lines += ["(reset)", "(declare-const end Int)"]
        tasks: list[list[tuple[str, int]]] = [[] for _ in range(machines)]
        for job in range(jobs):
            ready = "0"
            for machine in draw.sample(range(machines), machines):
                start, length = f"j{job}m{machine}", draw.randint(1, 20)
                lines += [f"(declare-const {start} Int)", f"(assert (>= {start} {ready}))"]
                tasks[machine].append((start, length))
                ready = f"(+ {start} {length})"
            lines.append(f"(assert (>= end {ready}))")
        lines += [f"(assert (or (>= {a} (+ {b} {b_length})) (>= {b} (+ {a} {a_length}))))"
                  for queue in tasks for (a, a_length), (b, b_length) in combinations(queue, 2)]
        busiest = max(sum(length for _, length in queue) for queue in tasks)
        for deadline in (2 * busiest, busiest + busiest // 8):
            lines += [f"(assert (<= end {deadline}))", "(check-sat)"]
    return "\n".join(lines) + "\n"


def c_source(seed: int = 1, functions: int = 20) -> str:
    """Functions of nested loops, branches and calls to earlier ones."""
    draw = random.Random(seed)

    def value(depth: int) -> str:
        if depth == 0:
            return draw.choice(["a", "b", "c", "p->key", "p->data[a & 7]", str(draw.randrange(99))])
        return f"({value(depth - 1)} {draw.choice('+-*&|^')} {value(draw.randrange(depth))})"

    def block(depth: int, callable_count: int) -> str:
        return "{\n" + "".join(statement(depth, callable_count) for _ in range(3)) + "}\n"

    def statement(depth: int, callable_count: int) -> str:
        kind = draw.choice(["set", "call", *(["if", "for"] if depth else [])])
        if kind == "if":
            return (f"if ({value(1)} < {value(1)}) {block(depth - 1, callable_count)}"
                    f"else {block(depth - 1, callable_count)}")
        if kind == "for":
            return (f"for (unsigned i = 0; i < p->key; i++, p = p->next) "
                    f"{block(depth - 1, callable_count)}")
        if kind == "call" and callable_count:
            return f"c += f{draw.randrange(callable_count)}(p->next, {value(1)}, b);\n"
        return f"{draw.choice(['a', 'b', 'p->data[b & 7]'])} += {value(2)};\n"

    return "struct node { struct node *next; unsigned key, data[8]; };\n" + "".join(
        f"unsigned f{number}(struct node *p, unsigned a, unsigned b)\n"
        f"{{\nunsigned c = 0;\n{block(2, number)}return a ^ b ^ c;\n}}\n"
        for number in range(functions))
