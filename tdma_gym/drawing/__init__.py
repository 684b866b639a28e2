"""Pictures and text views. Matplotlib loads only when a picture is drawn."""
