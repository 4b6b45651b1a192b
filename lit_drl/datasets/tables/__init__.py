"""From a table as people save it to episodes. Nothing here imports torch."""
