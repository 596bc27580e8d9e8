"""The interface of release 0.1.0, which every later release keeps."""
