"""What the state machine takes and gives: settings, actions and events."""
