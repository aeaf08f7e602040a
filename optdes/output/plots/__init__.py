"""Figures. Each draws on the axes it is given, or on a new figure, and changes no settings."""
