"""What the operating system does to a process: forks, exits and crashes."""
