"""One module for each link: its channel's arrays, its action's layout, and its received powers."""
