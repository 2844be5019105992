"""From a fit's draws and a population to estimates."""
