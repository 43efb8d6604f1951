from .steps import Step

def forget_losses() -> None: ...

class Team(Step):
    parts: int
    threads: int
    played: int
    shared: int
