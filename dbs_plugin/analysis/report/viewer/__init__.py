"""The viewer inside a page: its data, its controls, and the program that draws them.

It draws on a plain canvas. NiiVue 0.69, at 2.3 MB, would fit in a page, but needs WebGL 2 and draws no isodose lines.
"""
