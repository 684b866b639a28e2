class Viewer:
    def __init__(self, fps): pass
    def close(self): pass
