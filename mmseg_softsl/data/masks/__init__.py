"""Label images: from their stored numbers or colours to classes."""
