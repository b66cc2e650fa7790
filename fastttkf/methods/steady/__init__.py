"""Method `steady`: a fixed gain, dense or compressed."""
