"""The computations behind ``markovbn reproduce``: Krawitz and Shmulevich's figures and numbers."""
