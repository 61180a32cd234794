"""What a scene may hold beside point echoes in white noise."""
