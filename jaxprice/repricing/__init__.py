"""The discrete duopoly with reaction times."""
