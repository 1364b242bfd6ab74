"""ROS bags and messages, read without ROS."""
