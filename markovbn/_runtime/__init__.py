"""Services that every stage uses: compilation, threads, memory, progress, checks, files."""
