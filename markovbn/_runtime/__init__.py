"""Services that every stage uses: compilation, limits, parallel work, progress, checks, files."""
