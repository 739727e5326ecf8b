"""The layers of the pointer over time: the twin of `OverUsers.of_users_with_data`."""

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import kernel
from mmlearn.kernels.lanes import WIDTH
from mmlearn.kernels.pointer_layers import dense, multiply_add, relu
from mmlearn.kernels.pool import blocks_for, integers


@kernel(
    features="float32 drops K features",
    parameters="float32 parameters",
    width=int,
    places=int,
    outputs="float32 drops K outputs",
)
def over_users(
    features: np.ndarray, parameters: np.ndarray, width: int, places: int, outputs: np.ndarray
) -> None:
    """parameters: those of the four layers, one after another. outputs must hold zeros."""
    count, inputs = features.shape[1:]
    if len(parameters) != width * (inputs + 2 * width + 2) + (width + 1) * outputs.shape[2]:
        raise IndexError("the parameters do not fit the features, the width and the outputs")
    with_data = integers(count)
    for drop in range(len(features)):
        size = 0
        for user in range(count):
            if features[drop, user, 0]:
                with_data[size] = user
                size += 1
        blocks = blocks_for(size)
        state = lanes.empty(inputs, blocks, 0.0)
        for row in range(inputs):
            for k in range(WIDTH * blocks):
                lanes.put(state, row, k, features[drop, with_data[k], row] if k < size else 0)
        embeddings, hidden = lanes.empty(width, blocks, 0.0), lanes.empty(width, blocks, 0.0)
        first = dense(parameters, 0, state, embeddings, False)
        relu(embeddings)
        first = dense(parameters, first, embeddings, hidden, False)

        # The first feature is 1 for a user with data, and 0 in the lanes that fill the last block.
        context, of_context = lanes.empty(width, 1, 0.0), lanes.empty(width, 1, 0.0)
        for row in range(width):
            summed = np.float32(0)
            for block in range(blocks):
                summed += lanes.total(embeddings[row, block] * state[0, block])
            context[row, 0], of_context[row, 0] = lanes.spread(summed), lanes.spread(0.0)
        multiply_add(parameters, first, context, of_context)
        for row in range(width):
            for block in range(blocks):
                hidden[row, block] += of_context[row, 0] / (2 * places)
        relu(hidden)

        answers = lanes.empty(outputs.shape[2], blocks, 0.0)
        dense(parameters, first + width * width, hidden, answers, False)
        for k in range(size):
            for row in range(outputs.shape[2]):
                outputs[drop, with_data[k], row] = lanes.get(answers, row, k)
