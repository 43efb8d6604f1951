from .steps import Step

class Team(Step):
    parts: int
    threads: int
    played: int
    shared: int
