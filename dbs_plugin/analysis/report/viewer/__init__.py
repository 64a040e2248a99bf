"""The viewer inside a page: its data, its controls, and the program that draws them."""
