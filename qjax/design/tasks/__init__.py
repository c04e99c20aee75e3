"""A module or a folder for each public function. It reads its problems, runs one search, and reports."""
