"""The test of a minimum, as three questions. None moves a point: `search.driver` does that.

`stop`: has the run come to rest? `certify`: what does a quadratic model say of that point?
`probe`: what does the loss itself do in the directions that the model leaves in doubt?
"""
