"""The defaults of earlier versions, which a stored model had without naming them."""

from typing import Any

#: What a script must say to go on with a device that version 0.2 has stored.
DEVICES = (
    "That run has the defaults of version 0.2. To go on with it, pass collinear=False and "
    "hanle=False to SpinDiffusion, and continuous='accumulation' unless it has interfaces, pumping "
    "or a continuous= already. Pass lead=False to each Contact that has no lead=, leads=False to "
    "an Oersted of its current, and additive=True to such a ZhangLi"
)


def has_former_device(described: Any) -> bool:
    """Tell whether a described term is, or reads, a `SpinDiffusion` of version 0.2 or earlier."""
    if not isinstance(described, dict):
        return False
    if described.get("term") == "SpinDiffusion":
        return "collinear" not in described
    return any(map(has_former_device, described.values()))


def spelt_out(described: Any) -> Any:
    """Return a described term with the choices that its defaults stood for."""
    if not isinstance(described, dict):
        return described
    result = {key: spelt_out(value) for key, value in described.items()}
    kind = described.get("term")
    is_former = has_former_device(described)
    if kind == "SpinDiffusion":
        plain = is_former and not (described.get("interfaces") or described.get("pumping"))
        default = "accumulation" if plain else "potential"
        result["continuous"] = described.get("continuous") or default
        result = {"collinear": False, "hanle": False} | result
    if kind == "Oersted" and is_former:
        result["leads"] = False
    if kind == "ZhangLi" and is_former:
        result["additive"] = True
    return result


def with_default_method(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Return a stored term without the demag method that version 0.1 named as its default."""
    was_default = old.get("method") == "fredkin-koehler" and new.get("method") is None
    return old | {"method": None} if was_default else old
