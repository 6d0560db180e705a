"""An iteration of EM as passes over a matrix: dense or sharded, untied or tied."""
