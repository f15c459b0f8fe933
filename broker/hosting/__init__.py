"""What runs in the embedded broker's process: amqtt, and the bounds that it lacks."""
