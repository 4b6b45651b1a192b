"""Plain descriptions of Gymnasium spaces, which a checkpoint can hold."""
